// Package keyfile makes and reads the files that hold the network key.
package keyfile

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/magnalium/magnalium/internal/textfile"
)

const minSize, maxSize = 32, 4096

// Read returns the key in a file. Its errors never quote the key.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxSize {
		return nil, fmt.Errorf("%s is larger than the %d bytes that a key may have", path, maxSize)
	}
	key := keyOf(raw)
	if len(key) < minSize {
		return nil, fmt.Errorf("%s holds %d bytes, and a key needs %d or more", path, len(key), minSize)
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
