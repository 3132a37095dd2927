# Real servers from Debian's packages, each under a fixed amount of load on loopback.
name: services
trials: 4
baseline: jemalloc
allocators:
  - {name: jemalloc, library: jemalloc}
  - weir
  - {name: mimalloc, library: mimalloc}
  - {name: tcmalloc, library: tcmalloc}
  - system

x-redis: &redis
  service: [redis-server, --bind, 127.0.0.1, --port, "{port}", --dir, "{dir}", --save, ""]
  packages: {redis-server: redis-server, redis-benchmark: redis-tools, redis-cli: redis-tools}
  # Debian's redis links jemalloc, so it cannot have the C library's malloc.
  allocators: [jemalloc, weir, mimalloc, tcmalloc]

workloads:
  # Pipelined writes to random keys, so that the server and not the network does most of the work.
  - <<: *redis
    name: redis
    load: [redis-benchmark, -h, 127.0.0.1, -p, "{port}", -t, set, -n, 30000, -r, 200000, -d, 200, -P, 32, -c, 8, --csv]
    rounds: 16
    metrics:
      rate: {match: '"SET","([\d.]+)', better: higher}

  # Fills a cache with values of many sizes, deletes 95% of them, and waits.
  - <<: *redis
    name: redis-shrink
    files:
      shrink.lua: |
        local keys = 100000
        for key = 1, keys do
          redis.call('SET', key, string.rep('x', 64 + key * 7919 % 1985))
        end
        for key = 1, keys do
          if key % 20 ~= 0 then redis.call('DEL', key) end
        end
        return redis.call('DBSIZE')
    load: [redis-cli, -h, 127.0.0.1, -p, "{port}", -e, --eval, "{dir}/shrink.lua"]
    rounds: 1
    idle: 11s

  # memcached keeps its items in slabs of its own, so malloc serves little but slabs and connections.
  - name: memcached
    service: [memcached, --listen=127.0.0.1, "--port={port}", --udp-port=0, --threads=2, --memory-limit=256]
    user: nobody
    directory: "{dir}"
    packages: {memcached: memcached, perl: perl-base}
    files:
      load.pl: |
        use strict;
        use IO::Socket::INET;
        for my $client (1 .. 60) {
            my $server = IO::Socket::INET->new("127.0.0.1:{port}") or die "cannot connect: $!\n";
            my $batch = "";
            for my $key ($client * 500 .. $client * 500 + 499) {
                my $size = 64 + $key * 7919 % 1985;
                $batch .= "set $key 0 0 $size noreply\r\n" . "x" x $size . "\r\n";
            }
            print $server $batch, "get " . $client * 500 . "\r\n";
            <$server> =~ /^VALUE/ or die "a value was lost\n";
        }
    load: [perl, load.pl]
    rounds: 3

  # Four workers compress each reply, and every request has a connection of its own.
  - name: nginx
    service: [nginx, -p, "{dir}", -c, nginx.conf, -e, stderr]
    user: nobody
    directory: "{dir}"
    path: [/usr/sbin]
    packages: {nginx: nginx-light, ab: apache2-utils}
    files:
      nginx.conf: |
        daemon off;
        worker_processes 4;
        pid nginx.pid;
        events {}
        http {
            access_log off;
            client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
            uwsgi_temp_path .; scgi_temp_path .;
            gzip on; gzip_types *; gzip_http_version 1.0;
            server { listen 127.0.0.1:{port}; root .; }
        }
    load: [ab, -q, -n, 2500, -c, 16, -H, "Accept-Encoding: gzip", "http://127.0.0.1:{port}/nginx.conf"]
    rounds: 3
    metrics:
      rate: {match: 'Requests per second: +([\d.]+)', better: higher}

  # Nothing waits for the disk, whose speed is not the allocator's doing.
  - name: postgres
    prepare: [initdb, --pgdata, "{dir}/data", --username, weir, --auth, trust, --no-sync, --no-locale]
    service: [postgres, -D, "{dir}/data", -h, 127.0.0.1, -p, "{port}", -k, "", -F]
    ready: {output: ready to accept connections}
    stop: INT
    user: nobody
    directory: "{dir}"
    env: {PGHOST: 127.0.0.1, PGPORT: "{port}", PGUSER: weir, PGDATABASE: postgres}
    path: [/usr/lib/postgresql/*/bin]
    packages: {postgres: postgresql, initdb: postgresql, pgbench: postgresql}
    setup: [pgbench, --initialize, --quiet]
    load: [pgbench, --no-vacuum, --client, 4, --transactions, 150, --builtin, simple-update, --random-seed, 1]
    rounds: 3
    metrics:
      rate: {match: 'tps = ([\d.]+)', better: higher}
