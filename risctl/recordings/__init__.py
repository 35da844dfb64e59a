"""The recording: its schema, writer, reader, export and replay."""
