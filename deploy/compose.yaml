# A node and a simulator: docker compose --file deploy/compose.yaml up --build
x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 1g
  restart: unless-stopped

services:
  node:
    <<: *common
    # Estimates and the live page, for this machine only. Reports stay on Compose's own network.
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:8555:8555"]
    volumes: ["state:/var/lib/fusion-node"]

  simulator:
    <<: *common
    command: [radar-sim, --snr, "20", --connect, "tcp://node:5555"]
    depends_on: [node]
    healthcheck:
      disable: true

volumes:
  state:
