# From the project's root: docker build --file deploy/Dockerfile --tag fusion-node .
FROM python:3.11.7-slim-bookworm AS build
COPY deploy/requirements.txt /src/
RUN python -m venv /opt/fusion-node \
    && /opt/fusion-node/bin/pip install --no-cache-dir --requirement /src/requirements.txt
COPY pyproject.toml README.md /src/
COPY configs /src/configs
COPY fusion_node /src/fusion_node
COPY sim /src/sim
RUN /opt/fusion-node/bin/pip install --no-cache-dir --no-deps /src

FROM python:3.11.7-slim-bookworm
COPY --from=build /opt/fusion-node /opt/fusion-node
COPY deploy/container.toml /etc/fusion-node/node.toml
ENV PATH=/opt/fusion-node/bin:$PATH NUMBA_CACHE_DIR=/var/cache/fusion-node OPENBLAS_NUM_THREADS=1
RUN useradd --system --uid 10001 fusion-node && install --directory --owner fusion-node $NUMBA_CACHE_DIR /var/lib/fusion-node
USER 10001
# The kernels suit the processor that builds the image; another kind compiles its own at start.
RUN python -m fusion_node.warmup
VOLUME /var/lib/fusion-node
EXPOSE 5555 5556 8555
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8555/readyz', timeout=5)"]
CMD ["fusion-node", "--config", "/etc/fusion-node/node.toml"]
