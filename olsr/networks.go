package olsr

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/olsr/internal/message"
)

const (
	maxNetworks     = 200_000
	maxNetworksFile = 32 << 20
)

func checkNetwork(p netip.Prefix) error {
	switch {
	case p != p.Masked():
		return fmt.Errorf("%s has host bits set: the network is %s", p, p.Masked())
	case !message.IsNetwork(p):
		return fmt.Errorf("%s is not routable", p)
	}
	return nil
}

// readNetworks returns the given networks, and those in a file if one is named.
func readNetworks(given []netip.Prefix, file string) ([]netip.Prefix, error) {
	if file == "" {
		return given, nil
	}
	text, err := textfile.Read(file, maxNetworksFile)
	if err != nil {
		return nil, err
	}
	return appendNetworks(slices.Clip(given), file, text)
}

func appendNetworks(networks []netip.Prefix, file, text string) ([]netip.Prefix, error) {
	for line, words := range textfile.Fields(text) {
		p, err := headerspace.ParsePrefix(words[0])
		switch {
		case err != nil:
		case len(words) > 1:
			err = fmt.Errorf("%q follows the prefix: write one a line", words[1])
		case len(networks) >= maxNetworks:
			err = fmt.Errorf("a router can attach no more than %d networks", maxNetworks)
		default:
			err = checkNetwork(p)
		}
		if err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
		networks = append(networks, p)
	}
	return networks, nil
}
