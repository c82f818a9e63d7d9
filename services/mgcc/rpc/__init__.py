"""What every gRPC server and client here shares: channels, refusals, and messages to and from the model."""
