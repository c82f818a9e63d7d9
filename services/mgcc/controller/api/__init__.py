"""The gRPC services: each checks a request, and hands it on."""
