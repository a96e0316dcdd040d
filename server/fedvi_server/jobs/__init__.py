"""The job service: `service` speaks gRPC, `runner` runs the jobs, and `store` keeps them."""
