// Package report turns a router's snapshot into the documents that its HTTP
// routes serve. Their JSON is part of the interface: add to it, never rename.
package report
