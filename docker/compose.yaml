# Gadgetron on port 9002, and the stand-alone node on 9003. They share one calibration cache.
# For the node alone:  docker compose -f docker/compose.yaml up -d nfsense
# MRD has no authentication, so both are published on loopback unless NFSENSE_ADDRESS names another address.
name: nfsense

x-service: &service
  volumes:
    - calibrations:/var/cache/nfsense
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  nfsense:
    <<: *service
    image: nfsense
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: cpu
    ports:
      - "${NFSENSE_ADDRESS:-127.0.0.1}:9003:9002"
    stop_grace_period: 5m  # the server finishes the scans under way

  gadgetron:
    <<: *service
    image: nfsense-gadgetron
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/gadgetron.Dockerfile
      args:
        GADGETRON_IMAGE: "${GADGETRON_IMAGE:-}"  # only this service needs it; see docs/docker.md
    ports:
      - "${NFSENSE_ADDRESS:-127.0.0.1}:9002:9002"
    depends_on:
      nfsense:
        condition: service_healthy

volumes:
  calibrations:
