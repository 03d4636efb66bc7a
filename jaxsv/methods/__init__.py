"""Methods: each turns a model, a contract and a market into an estimate."""
