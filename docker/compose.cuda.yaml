# Gives the node the machine's GPUs:  docker compose -f docker/compose.yaml -f docker/compose.cuda.yaml up
services:
  nfsense:
    image: nfsense-cuda
    build:
      target: cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]
