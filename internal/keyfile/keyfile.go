// Package keyfile makes and reads the network key, and reads the keys of the bundled
// planes. Its errors never quote a key.
package keyfile

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/magnalium/magnalium/internal/textfile"
)

const (
	minNetworkKey = 32
	minPlaneKey   = 16
	maxFileSize   = 4096
)

// Read returns the network key in a file, which may be text or not.
func Read(path string) ([]byte, error) {
	raw, err := textfile.ReadBytes(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return checked(path, keyOf(raw), minNetworkKey)
}

// ReadText returns a plane's key, which is the text of a file without its surrounding space.
func ReadText(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return checked(path, []byte(strings.TrimSpace(text)), minPlaneKey)
}

// ParseHex returns a plane's key from hex digits. Its error names their source.
func ParseHex(source, digits string) ([]byte, error) {
	key, err := hex.DecodeString(strings.TrimSpace(digits))
	if err != nil {
		return nil, fmt.Errorf("%s must hold pairs of hex digits", source)
	}
	return checked(source, key, minPlaneKey)
}

func checked(source string, key []byte, least int) ([]byte, error) {
	if len(key) < least {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more", source, len(key), least)
	}
	return key, nil
}

// keyOf takes a key that is text as its characters, however an editor saved them,
// and any other as its bytes.
func keyOf(raw []byte) []byte {
	text, err := textfile.Decode("", raw)
	// Random bytes can pass for UTF-16, but not for ASCII in it.
	foreign := func(r rune) bool {
		return !unicode.IsSpace(r) && (!unicode.IsPrint(r) || r > unicode.MaxASCII && !utf8.Valid(raw))
	}
	if err != nil || strings.ContainsFunc(text, foreign) {
		return raw
	}
	return []byte(strings.TrimSpace(text))
}
