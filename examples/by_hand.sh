#!/usr/bin/env bash
# The controller and agents started by hand, with no Mininet: two namespaces, each plugged into
# four switches. On real machines only the three nps2 commands remain. Needs Open vSwitch running.
#
#   sudo env PATH="$PWD/.venv/bin:$PATH" examples/by_hand.sh
set -euo pipefail
config=$(dirname "$0")/by_hand.toml
datapath=$([[ -d /sys/module/openvswitch ]] && echo system || echo netdev)

clean_up() {
  jobs -p | xargs -r kill || true
  wait
  for i in 1 2 3 4; do ovs-vsctl --if-exists del-br "nps2-s$i"; done
  for end in source sink; do ip netns delete "nps2-$end"; done
}

for end in source sink; do ip netns add "nps2-$end"; done
trap clean_up EXIT
for i in 1 2 3 4; do
  ovs-vsctl add-br "nps2-s$i" -- set-controller "nps2-s$i" tcp:127.0.0.1:6653 \
    -- set bridge "nps2-s$i" datapath_type="$datapath" protocols=OpenFlow13 fail_mode=secure \
    -- set controller "nps2-s$i" max_backoff=1000 connection_mode=out-of-band
  for end in source sink; do
    ip link add "nps2-$end$i" up type veth peer "eth$i" netns "nps2-$end"
    ip -n "nps2-$end" link set "eth$i" up
    ovs-vsctl add-port "nps2-s$i" "nps2-$end$i"
  done
done

nps2 controller --config "$config" &
ip netns exec nps2-source nps2 agent --config "$config" --end source &
ip netns exec nps2-sink nps2 agent --config "$config" --end sink &

for _ in {1..30}; do
  ip netns exec nps2-source ping -c 1 -W 1 10.9.0.2 &>/dev/null && break
  sleep 0.5
done
ip link set nps2-source1 down
ip link set nps2-sink3 down
ip netns exec nps2-source ping -q -c 20 -i 0.3 10.9.0.2
curl -sS --noproxy '*' http://127.0.0.1:8653/status && echo
curl -sS --noproxy '*' http://127.0.0.1:8653/metrics | grep ^nps2_path_up
