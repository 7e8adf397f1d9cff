# Never run. From the repository's root: docker compose -f deploy/compose.yaml up
name: unips
services:
  unips:
    build: ..
    image: unips
    # The server has no authentication, so only this machine can reach it.
    ports:
      - 127.0.0.1:8000:8000 # HTTP
      - 127.0.0.1:8001:8001 # gRPC
      - 127.0.0.1:8002:8002 # metrics
    volumes:
      - models:/models # the engines, which the first start builds
    shm_size: 2gb
    restart: unless-stopped
    stop_grace_period: 30s # 20 s to drain, and 10 s for Triton to exit
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: 1, capabilities: [gpu] }
volumes:
  models:
