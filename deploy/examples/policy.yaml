# The policy of the example "paper". Router h has the addresses 10.0.0.8 and fd00::8.
- name: no-ssh
  match: {dst: [10.0.0.8, "fd00::8"], proto: tcp, dport: 22}
  deny: true
- name: inspect
  from: [a]
  match: {dst: 10.0.0.8, proto: udp}
  via: [f]
