# A lab of Magnalium routers. If secrets/key is missing, first run here: magnalium key secrets/key
name: "paper"
topology:
  defaults:
    kind: linux
    image: "magnalium:latest"
    image-pull-policy: Never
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
    "a":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.1 --address fd00::1
      binds: ["routers/a:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "b":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.2 --address fd00::2
      binds: ["routers/b:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "c":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.3 --address fd00::3
      binds: ["routers/c:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "d":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.4 --address fd00::4
      binds: ["routers/d:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "e":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.5 --address fd00::5
      binds: ["routers/e:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "f":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.6 --address fd00::6
      binds: ["routers/f:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "g":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.7 --address fd00::7
      binds: ["routers/g:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "h":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.8 --address fd00::8
      binds: ["routers/h:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "j":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.9 --address fd00::9
      binds: ["routers/j:/etc/magnalium:ro", "secrets:/secrets:ro"]
    "k":
      cmd: agent --config /etc/magnalium/agent.yaml --address 10.0.0.10 --address fd00::a
      binds: ["routers/k:/etc/magnalium:ro", "secrets:/secrets:ro"]
  links:
    - endpoints: ["a:eth1", "b:eth1"]
    - endpoints: ["a:eth2", "c:eth1"]
    - endpoints: ["b:eth2", "d:eth1"]
    - endpoints: ["c:eth2", "d:eth2"]
    - endpoints: ["d:eth3", "f:eth1"]
    - endpoints: ["d:eth4", "g:eth1"]
    - endpoints: ["f:eth2", "g:eth2"]
    - endpoints: ["g:eth3", "h:eth1"]
    - endpoints: ["h:eth2", "k:eth1"]
    - endpoints: ["e:eth1", "f:eth3"]
    - endpoints: ["e:eth2", "j:eth1"]
