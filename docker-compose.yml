# The service with a broker, Prometheus and Grafana. It shows simulated stations until
# deploy/config/phasemend.toml exists. See docs/deployment.md.
name: phasemend

x-common: &common
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # rotated, unlike Docker's default

services:
  phasemend:
    <<: *common
    build: .
    command: [run-or-demo]
    environment:
      PHASEMEND_MQTT: mqtt://mosquitto:1883
      PHASEMEND_MQTT_INSTANCE: phasemend  # the host name changes with each container
      # More outputs. deploy/config/phasemend.example.toml has them too, with more keys.
      # PHASEMEND_ARCHIVE: /var/lib/phasemend/archive
      # PHASEMEND_PUSH: "ntrip://me:PASSWORD@caster.example.org:2101/{station}_CLEAN"
      # PHASEMEND_CASTER: 0.0.0.0:2102
    volumes:
      - ./deploy/config:/etc/phasemend:ro
      - state:/var/lib/phasemend
      - archive:/var/lib/phasemend/archive
    read_only: true
    tmpfs: ["/tmp:size=128m,mode=1777"]
    cap_drop: [ALL]
    ulimits:
      nofile: 16384  # a socket for each source, push and caster client
    stop_grace_period: 45s  # to drain the queues, pack the archive and save the state
    ports:
      - 127.0.0.1:9480:9480
      # - 127.0.0.1:2102:2102  # the caster port
    depends_on: [mosquitto]

  mosquitto:
    <<: *common
    image: eclipse-mosquitto:2.0
    volumes:
      - ./deploy/mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]

  prometheus:
    <<: *common
    image: prom/prometheus:v3.5.0
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *common
    image: grafana/grafana:12.1.0
    environment:
      # Anyone who can reach the port may look. There is no account, so there is no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/network.json
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  state:
  archive:
  mosquitto:
  prometheus:
