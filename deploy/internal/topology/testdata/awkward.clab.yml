# {{ .comment }} is no template.
name: ${LAB:=awkward}
topology:
  nodes:
    a: &router
      kind: linux
      exec: ["false"]
    007: *router
    Zürich:
    <<: {alone: {}, a: {}}
  links:
    - endpoints: ["a:eth1", "007:eth1"]
    - &extended
      type: veth
      endpoints:
        - {node: 007, interface: eth2}
        - {node: a, interface: eth2}
    - endpoints: [a:eth3, a:eth4]
    - endpoints: [Zürich:eth1, host:veth1]
    - {type: vxlan, endpoint: {node: a, interface: eth5}}
    - <<: *extended
      endpoints: [a:eth6, Zürich:eth2]
