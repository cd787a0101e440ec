// Package acceptance holds the tests and benchmarks that run real agents on real
// kernels, and judge them only by packets, routes, HTTP and the command line.
package acceptance
