// Package ovstest holds only tests and benchmarks. They run the controller in network
// namespaces, in band, with unmodified Open vSwitch and with our own switches.
package ovstest
