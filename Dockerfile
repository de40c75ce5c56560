FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# The authorities are for backups to a bucket, and imports over TLS.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -r /var/lib/apt/lists \
    && useradd --system minuet && install -d -o minuet -m 0700 /var/lib/minuet
COPY --from=build /source/target/release/minuet /usr/local/bin/
USER minuet
# Off loopback, the server starts only with MINUET_PASSWORD or MINUET_PASSWORD_FILE.
ENV MINUET_DATA=/var/lib/minuet/data MINUET_LISTEN=0.0.0.0:5433
VOLUME /var/lib/minuet
EXPOSE 5433
ENTRYPOINT ["minuet"]
CMD ["serve"]
