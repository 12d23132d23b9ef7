#!/usr/bin/env bash
# Runs a cluster whose scheduler, executors, client and S3 server each have a network namespace and
# a private folder, and compares its result with a local one. Needs root, iproute2, curl and moto.
#
#   benches/namespaces.sh DFCHASE [ROWS]
set -euo pipefail
binary=$(realpath "$1") rows=${2:-20000}
prefix=dfchase$$ folder=$(mktemp -d) servers=() hosts=(s3 scheduler one two client)

finish() {
  kill "${servers[@]}" 2>/dev/null && wait
  for host in switch "${hosts[@]}"; do ip netns delete "$prefix-$host"; done
  rmdir "$folder"
}
trap finish EXIT

ip netns add "$prefix-switch"
ip -n "$prefix-switch" link add bridge up type bridge
for number in "${!hosts[@]}"; do
  space=$prefix-${hosts[number]}
  ip netns add "$space"
  ip -n "$prefix-switch" link add "port$number" type veth peer name eth netns "$space"
  ip -n "$prefix-switch" link set "port$number" master bridge up
  ip -n "$space" address add "10.13.0.$((number + 1))/24" dev eth
  ip -n "$space" link set eth up
  ip -n "$space" link set lo up
done

export AWS_ACCESS_KEY_ID=key AWS_SECRET_ACCESS_KEY=secret AWS_REGION=us-east-1
export AWS_ENDPOINT_URL=http://10.13.0.1:9000 AWS_EC2_METADATA_DISABLED=true

# Replaces the calling shell. What is mounted on the folder is seen by this process alone.
on() {
  exec ip netns exec "$prefix-$1" env HOME="$folder" TMPDIR="$folder" no_proxy=10.13.0.1,10.13.0.0/24 \
    sh -c 'mount -t tmpfs private "$HOME" && cd "$HOME" && exec "$@"' sh "${@:2}"
}

on s3 moto_server -H 10.13.0.1 -p 9000 2>/dev/null >&2 & servers+=($!)
on scheduler "$binary" scheduler --bind 10.13.0.2:50050 & servers+=($!)
(on client curl -s -o /dev/null --retry 60 --retry-delay 1 --retry-connrefused -X PUT "$AWS_ENDPOINT_URL/lake")
on one "$binary" executor --scheduler 10.13.0.2:50050 --bind 10.13.0.3 --threads 1 -m 200m & servers+=($!)
on two "$binary" executor --scheduler 10.13.0.2:50050 --bind 10.13.0.4 --threads 1 -m 200m & servers+=($!)

client() { (on client "$binary" -q --format csv "$@"); }
client -c "COPY (SELECT 'd' || (value * 7919 % $rows / 3) AS device, 'e' || (value / 2) AS email,
  'city' || (value % 7) AS city, value AS seen, value % 4 AS part FROM range($rows))
  TO 's3://lake/logins/' STORED AS PARQUET PARTITIONED BY (part)"

definitions="
  CREATE EXTERNAL TABLE logins STORED AS PARQUET LOCATION 's3://lake/logins/';
  CREATE TARGET TABLE person (id SURROGATE PRIMARY KEY, city VARCHAR);
  CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE REFERENCES person);
  CREATE MAPPING seen PRIORITY (seen) AS FOR EACH logins EXISTS p
    INSERT INTO identity VALUES (device, p) INSERT INTO identity VALUES (email, p)
    INSERT INTO person VALUES (p, city)"
chase() { echo "CHASE INTO 's3://lake/$1/' OPTIONS (on_conflict 'resolve')"; }
tables() {
  client -c "ATTACH RESULT 's3://lake/$1/'; SELECT * FROM identity ORDER BY 1;
    SELECT * FROM person ORDER BY 1; SELECT * FROM _conflicts ORDER BY key, value" | cksum
}

client -c "$definitions" -c "$(chase local)"
client --cluster 10.13.0.2:50050 -c "$definitions" -c "SET chase.ids_per_task = $((rows / 3))" \
  -c "EXPLAIN ANALYZE $(chase remote)" | grep -o 'StepsExec: .*'
local=$(tables local) remote=$(tables remote)
[ "$local" = "$remote" ] || { echo "DIFFERENT TABLES"; exit 1; }
echo "same tables"
