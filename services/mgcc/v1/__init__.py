"""The gRPC messages and stubs. protos/generate.py writes every other file here."""
