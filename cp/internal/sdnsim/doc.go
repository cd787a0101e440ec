// Package sdnsim holds only tests. They run the controller's and the switch's own state
// machines, frames and all, on simulated links, over a small model of TCP. A seed fixes
// each run.
package sdnsim
