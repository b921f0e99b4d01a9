# From the top of the checkout:  docker build -f docker/Dockerfile --target cpu|cuda|openrecon -t NAME .

ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates cmake g++ make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/nfsense
# For a site with its own package index or certificate authority.
ARG PIP_INDEX_URL
ARG PIP_CERT
COPY . /source
RUN /opt/nfsense/bin/pip wheel --no-cache-dir --no-deps --wheel-dir /wheel /source \
    && /opt/nfsense/bin/pip install --no-cache-dir "$(ls /wheel/*.whl)[cluster]"

# The extra brings CUDA's libraries, and NVIDIA's container toolkit the driver, so no CUDA base image is needed.
FROM build AS build-cuda
ARG PIP_INDEX_URL
ARG PIP_CERT
ARG CUDA=12
RUN /opt/nfsense/bin/pip install --no-cache-dir "$(ls /wheel/*.whl)[cuda${CUDA}]"

FROM python AS node
# Gadgetron's image runs as user 1000 too, so the two can share a cache.
RUN useradd --uid 1000 --create-home nfsense \
    && install --directory --owner nfsense --group nfsense --mode 700 /var/cache/nfsense
ENV PATH=/opt/nfsense/bin:/usr/local/bin:/usr/bin:/bin NFSENSE_CACHE=/var/cache/nfsense
USER 1000:1000
WORKDIR /home/nfsense
VOLUME /var/cache/nfsense
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=15s --start-period=30s CMD ["python", "-m", "gadgets.hosts.health"]
# Every address of the container. Who can reach it depends on how the port is published.
CMD ["nfsense", "serve", "--host", "0.0.0.0"]

FROM node AS cuda
COPY --from=build-cuda /opt/nfsense /opt/nfsense
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility

FROM node AS cpu
COPY --from=build /opt/nfsense /opt/nfsense

# Takes --build-arg OPENRECON_LABEL="$(base64 -w0 docker/openrecon.json)".
FROM cpu AS openrecon
ARG OPENRECON_LABEL
USER root
RUN test -n "${OPENRECON_LABEL}" || { echo "Give the build argument OPENRECON_LABEL." >&2; exit 1; }
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"="${OPENRECON_LABEL}"

# The last stage is what a build without --target makes.
FROM cpu
