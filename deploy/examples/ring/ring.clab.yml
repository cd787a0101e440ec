# A lab of Magnalium routers. If secrets/key is missing, first run here: magnalium key secrets/key
name: "ring"
mgmt: {skip-when-unused: true}
topology:
  defaults:
    kind: linux
    image: "magnalium:latest"
    image-pull-policy: Never
    network-mode: none
    privileged: false
    cap-add: [NET_ADMIN, NET_RAW]
    devices: [/dev/net/tun]
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.ip_unprivileged_port_start: 0
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.all.send_redirects: 0
      net.ipv4.conf.default.rp_filter: 0
      net.ipv4.conf.default.send_redirects: 0
      net.ipv4.conf.default.accept_redirects: 0
      net.ipv4.conf.default.ignore_routes_with_linkdown: 1
      net.ipv6.conf.all.forwarding: 1
      net.ipv6.conf.default.accept_dad: 0
      net.ipv6.conf.default.accept_redirects: 0
      net.ipv6.conf.default.ignore_routes_with_linkdown: 1
  nodes:
    "r1":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.1 --address fd00::1
      binds: ["routers/r1:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "r2":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.2 --address fd00::2
      binds: ["routers/r2:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "r3":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.3 --address fd00::3
      binds: ["routers/r3:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "r4":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.4 --address fd00::4
      binds: ["routers/r4:/etc/magnalium:ro", "secrets:/secrets:ro"]
  links:
    - endpoints: ["r1:eth1", "r2:eth1"]
    - endpoints: ["r2:eth2", "r3:eth1"]
    - endpoints: ["r3:eth2", "r4:eth1"]
    - endpoints: ["r4:eth2", "r1:eth2"]
