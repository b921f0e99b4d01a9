# Gadgetron's own runtime image, with the gadget and its configs. From the top of the checkout:
#   docker build -f docker/gadgetron.Dockerfile --build-arg GADGETRON_IMAGE=IMAGE -t nfsense-gadgetron .

ARG GADGETRON_IMAGE

FROM ${GADGETRON_IMAGE} AS build
USER root
RUN apt-get update && apt-get install --yes --no-install-recommends g++ make
# Gadgetron's environment has Python 3.10 and NumPy 1, which are too old, so the gadget gets its own.
RUN /opt/conda/bin/conda create --yes --prefix /opt/nfsense/python --override-channels --channel conda-forge python=3.12 \
    && /opt/nfsense/python/bin/python -m venv /opt/nfsense/venv
ARG PIP_INDEX_URL
ARG PIP_CERT
# cuda12 for a GPU
ARG EXTRAS=
COPY . /source
RUN /opt/nfsense/venv/bin/pip install --no-cache-dir "/source${EXTRAS:+[${EXTRAS}]}"

FROM ${GADGETRON_IMAGE}
USER root
COPY --from=build /opt/nfsense /opt/nfsense
COPY docker/start-gadgetron /opt/nfsense/
RUN chmod 755 /opt/nfsense/start-gadgetron \
    && ln -s /opt/nfsense/venv/bin/nfsense /usr/local/bin/ \
    && install --directory --owner 1000 --group 1000 --mode 700 /var/cache/nfsense
USER 1000
# Where nfsense_connect.xml finds `nfsense serve`.
ARG NODE=nfsense:9002
RUN nfsense configs /opt/conda/envs/gadgetron/share/gadgetron/config --connect "${NODE}"
ENV NFSENSE_CACHE=/var/cache/nfsense
VOLUME /var/cache/nfsense
EXPOSE 9002
# It sends a close message. A bare connection would put two errors into Gadgetron's log.
HEALTHCHECK --interval=30s --timeout=15s --start-period=30s \
    CMD ["/opt/nfsense/venv/bin/python", "-m", "gadgets.hosts.health"]
ENTRYPOINT ["/tini", "--", "/opt/nfsense/start-gadgetron"]
