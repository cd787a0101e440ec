name: c
interfaces:
    - eth[1-9]*
prefixes:
    - 10.0.0.3/32
    - fd00::3/128
key_file: ../../secrets/key
listen: :7181
hello: 50ms
repair: true
planes:
    - name: sdn
      openflow:
        controller: 10.255.0.1:6653
        bootstrap: reactive
        address: 10.255.0.3
        listen: 127.0.0.1:6654
    - name: olsr
      olsr:
        table: 102
        hello: 500ms
        hello_min: 10ms
        tc: 2.5s
        tc_min: 20ms
        advertise_all: true
        cost:
            - eth1=1
            - eth2=1
policy:
    - name: no-ssh
      match: {dst: [10.0.0.8/32, 'fd00::8/128'], proto: [tcp], dport: ["22"]}
      deny: true
    - name: inspect
      from: [a]
      match: {dst: [10.0.0.8/32], proto: [udp]}
      via: [f]
link_quality:
    feed: '@magnalium/quality'
