// Package fabrictest holds only tests and benchmarks. They run the layer-2 fabric in a lab,
// on unmodified Open vSwitch.
package fabrictest
