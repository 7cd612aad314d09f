"""What the tests share. No test file imports from another, nor from conftest."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
#: The secret key of the S3 server on loopback, which no log or stored file may show.
SECRET = "not-a-real-secret-0123"
