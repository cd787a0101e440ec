// Package textfile reads the files that people write, however they were saved.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// An Error is a fault in a file. Line counts from 1, and is 0 for a fault in
// the file as a whole.
type Error struct {
	File string
	Line int
	Err  error
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an *Error for a line of a file.
func Errorf(file string, line int, format string, args ...any) error {
	return &Error{File: file, Line: line, Err: fmt.Errorf(format, args...)}
}

// Read returns a file's text as Decode does, within a limit as for ReadBytes.
func Read(path string, limit int64) (string, error) {
	raw, err := ReadBytes(path, limit)
	if err != nil {
		return "", err
	}
	return Decode(path, raw)
}

// ReadBytes returns a file as it is. It refuses one of more than limit bytes without
// reading the rest.
func ReadBytes(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(raw)) > limit {
		return nil, Errorf(path, 0, "the file is larger than the limit of %d bytes", limit)
	}
	return raw, nil
}

var plain = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "")

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark, into UTF-8
// with LF line ends and plain spaces. Any other encoding is an error, because a
// guess at a code page could change a name.
func Decode(name string, raw []byte) (string, error) {
	if order, ok := utf16Order(raw); ok {
		var err error
		raw, _, err = transform.Bytes(unicode.UTF16(order, unicode.UseBOM).NewDecoder(), raw)
		if err != nil {
			return "", &Error{File: name, Err: err}
		}
	}
	// Bad bytes are marked first, or the removal of a mark could join two into a character.
	text := plain.Replace(strings.ToValidUTF8(string(raw), "\ufffd"))
	line := 0
	for s := range strings.Lines(text) {
		line++
		if strings.ContainsAny(s, "\x00\ufffd") {
			return "", &Error{File: name, Line: line, Err: errors.New("this is not UTF-8 or UTF-16 text: save the file as UTF-8")}
		}
	}
	return text, nil
}

// utf16Order recognises UTF-16 by its mark, or by the zero byte of a first
// character that is ASCII.
func utf16Order(raw []byte) (unicode.Endianness, bool) {
	switch {
	case len(raw) < 2:
		return unicode.BigEndian, false
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}), raw[0] != 0 && raw[1] == 0:
		return unicode.LittleEndian, true
	default:
		return unicode.BigEndian, bytes.HasPrefix(raw, []byte{0xfe, 0xff}) || raw[0] == 0 && raw[1] != 0
	}
}

// Fields yields the number and the words of each line that has any. A word that
// starts with # begins a comment.
func Fields(text string) iter.Seq2[int, []string] {
	return func(yield func(int, []string) bool) {
		line := 0
		for s := range strings.Lines(text) {
			line++
			words := strings.Fields(s)
			for i, w := range words {
				if w[0] == '#' {
					words = words[:i]
					break
				}
			}
			if len(words) > 0 && !yield(line, words) {
				return
			}
		}
	}
}
