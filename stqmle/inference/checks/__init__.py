"""The numbers behind the diagnostics; `stqmle.results.advice` words them."""
