// Package headerspace represents sets of packets, and functions on them, over
// five fields in IPv4 and IPv6: destination, source, protocol and both ports.
//
// A Box is a range in each field. A Map gives every packet a value, and a Set is
// a Map to bool. Nearly every rule matches on the destination alone, so a Map is
// a sorted list of destination ranges, and only a range whose value depends on
// another field pays for a decision diagram.
//
// Code that combines several maps is written as if for one packet:
//
//	for p := range box.Pieces() {
//		a, b := first.At(p), second.At(p) // each lookup may shrink p
//		result.Set(*p, combine(a, b))
//	}
//
// Ports run from 1 to 65535. Port 0, and a packet with no ports, count as port
// 65535, because a kernel rule can name neither and so cannot tell them apart.
package headerspace
