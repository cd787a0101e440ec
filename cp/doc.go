// Package cp reads what control planes propose. A [Source] turns one plane's
// rules, from a kernel table or from a feed on a Unix socket, into updates for
// a [Sink], and a [Command] keeps a plane's process running.
package cp
