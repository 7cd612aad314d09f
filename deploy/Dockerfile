# One image for the scheduler, the workers, Jupyter and the command, so that versions agree.
# Build it from the project's root:  docker build -f deploy/Dockerfile -t dacv .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY dacv /src/dacv
RUN pip install --no-cache-dir "/src[all]" "jupyterlab==4.*" "dask-kubernetes>=2025.4" \
    && useradd --create-home --uid 1000 dacv

USER 1000
WORKDIR /home/dacv
CMD ["dacv", "--help"]
