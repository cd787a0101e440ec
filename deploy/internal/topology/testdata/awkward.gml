# Two parts, and a router on its own.
Creator "a test"
graph [
  directed 1
  edge [ source 0 target 1 weight 2.5 ]
  node [ id 0 label "Z&#252;rich" graphics [ x 1.0 y -2.0 ] ]
  node [ id 1 label "hub" note "a ] and
a # in two lines" ]
  node [ id 2 label "hub" ]
  node [ id 3 label "AT&amp;T 1" ]
  node[id 4]
  edge [ source 0 target 1 weight 3 ]
  edge [ source 1 target 1 ]
  edge [ source 2 target 3 ]
  edge [ source 3 target 2 cost 4 ]
]
