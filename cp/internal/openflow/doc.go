// Package openflow encodes and decodes OpenFlow 1.3, for a switch and for a
// controller. Section numbers are those of the specification, version 1.3.5.
//
// Messages, instructions and actions are plain values. Each describes its layout
// once, in a code method that both reads and writes. Decoding checks form only:
// whether a well-formed request can be honoured is for the receiver to say.
package openflow
