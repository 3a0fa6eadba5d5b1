# A team's servers: `eacp up` on PostgreSQL, behind passwords. docs/servers.md says what goes in .env.
name: eacp

services:
  eacp:
    build: {context: .., dockerfile: deployments/Dockerfile}
    command: [eacp, up, --host, 0.0.0.0]
    # Links, and MLflow's check of the Host header, go by this name.
    hostname: ${EACP_HOST:?the name by which browsers reach this machine}
    ports: ["${EACP_BIND:-127.0.0.1}:4200:4200", "${EACP_BIND:-127.0.0.1}:5000:5000"]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://eacp:${DATABASE_PASSWORD:?}@database/prefect
      MLFLOW_TRACKING_URI: postgresql+psycopg://eacp:${DATABASE_PASSWORD:?}@database/mlflow
      PREFECT_SERVER_API_AUTH_STRING: admin:${ADMIN_PASSWORD:?at least 12 characters}
      PREFECT_API_AUTH_STRING: admin:${ADMIN_PASSWORD:?}
      MLFLOW_AUTH_ADMIN_PASSWORD: ${ADMIN_PASSWORD:?}
      EACP_SHARE_EXAMPLES: ${EACP_SHARE_EXAMPLES:-}
    volumes:
      - home:/home/eacp
      # The working folder, in which flows write sets and sheets.
      - ${EACP_IMAGES:?the folder of your images and experiment files}:/data
    depends_on:
      database: {condition: service_healthy}
    init: true
    shm_size: 2gb  # the processes that decode images hand their batches over through it
    stop_grace_period: 2m
    restart: unless-stopped

  database:
    image: postgres:15
    environment: {POSTGRES_USER: eacp, POSTGRES_PASSWORD: "${DATABASE_PASSWORD:?}", POSTGRES_DB: prefect}
    configs:
      - {source: second-database, target: /docker-entrypoint-initdb.d/mlflow.sql}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which stays closed while the databases are first made.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=eacp, --dbname=mlflow]
      interval: 2s
      retries: 30
    restart: unless-stopped

configs:
  second-database: {content: "CREATE DATABASE mlflow;"}

volumes:
  home:
  database:
