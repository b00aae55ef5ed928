# A cluster of three on one machine: docker compose -f deploy/compose.yaml up --build --wait
# Clients on the host use localhost:9092, 9093 and 9094; those in this network, pawl1:19092
# and so on. There is no authentication, so the ports are published on loopback only.
name: pawl

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  command: [serve]
  restart: unless-stopped
  stop_grace_period: 1m
  healthcheck:
    test: [CMD, pawl, waiting, --limit, "1"] # fails until the node is ready
    interval: 5s
    start_period: 1m

x-cluster: &cluster
  PAWL_PEERS: 1=pawl1:2380,2=pawl2:2380,3=pawl3:2380
  PAWL_PEER_LISTEN: 0.0.0.0:2380
  PAWL_LISTENERS: INSIDE://:19092,OUTSIDE://:9092
  PAWL_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT
  PAWL_BROKERS: localhost:19092 # for `docker compose exec pawl1 pawl topic list`

services:
  pawl1:
    <<: *node
    environment:
      <<: *cluster
      PAWL_NODE_ID: "1"
      PAWL_ADVERTISED_LISTENERS: INSIDE://pawl1:19092,OUTSIDE://localhost:9092
    ports: ["127.0.0.1:9092:9092", "127.0.0.1:9080:9080"]
    volumes: ["data1:/data"]
  pawl2:
    <<: *node
    environment:
      <<: *cluster
      PAWL_NODE_ID: "2"
      PAWL_ADVERTISED_LISTENERS: INSIDE://pawl2:19092,OUTSIDE://localhost:9093
    ports: ["127.0.0.1:9093:9092", "127.0.0.1:9081:9080"]
    volumes: ["data2:/data"]
  pawl3:
    <<: *node
    environment:
      <<: *cluster
      PAWL_NODE_ID: "3"
      PAWL_ADVERTISED_LISTENERS: INSIDE://pawl3:19092,OUTSIDE://localhost:9094
    ports: ["127.0.0.1:9094:9092", "127.0.0.1:9082:9080"]
    volumes: ["data3:/data"]

volumes:
  data1:
  data2:
  data3:
