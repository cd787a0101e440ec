// Package lab runs a topology on one machine: a network namespace and an agent
// for each router, and a veth pair for each link.
//
// NewPlan decides every name and address, Up builds the plan, and Open finds a
// lab that is running. A lab's state is all in files and in the kernel, so it
// outlives the process that built it, and a Lab is safe for concurrent use.
// Wherever a router is given as a string, its name and its label both serve.
package lab
