"""What a fit says about the response, in the user's rows and labels."""
