"""The processing of one day, as the client submits it. Start reading at `retrieval.retrieve`."""
