// Package agent runs one router: it reads the configuration, joins the planes'
// sources, the neighbours and the kernel to the router's state machine in one
// event loop, and publishes what happens over HTTP. Client is the other end.
package agent
