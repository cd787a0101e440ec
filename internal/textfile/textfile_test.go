package textfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func utf16Bytes(order binary.AppendByteOrder, text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func TestDecode(t *testing.T) {
	const want = "link Zürich 🗼\n\nb c\n"
	windows := strings.ReplaceAll(want, "\n", "\r\n")
	for name, raw := range map[string]string{
		"plain":             want,
		"mark":              "\ufeff" + want,
		"two files joined":  "\ufefflink Zürich 🗼\n\n\ufeffb c\n",
		"CRLF":              windows,
		"CR":                strings.ReplaceAll(want, "\n", "\r"),
		"no-break space":    strings.ReplaceAll(want, " ", "\u00a0"),
		"UTF-16LE":          utf16Bytes(binary.LittleEndian, "\ufeff"+windows),
		"UTF-16BE":          utf16Bytes(binary.BigEndian, "\ufeff"+windows),
		"UTF-16LE, no mark": utf16Bytes(binary.LittleEndian, want),
		"UTF-16BE, no mark": utf16Bytes(binary.BigEndian, want),
	} {
		if got, err := Decode("f", []byte(raw)); got != want || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeNamesTheLineThatIsNotText(t *testing.T) {
	for raw, line := range map[string]int{
		"a\r\nZ\xfcrich\r\n":                          2,
		"ab\n\nc\x00":                                 3,
		"\xff\xfe\x00\x00a\x00\x00\x00":               1,
		utf16Bytes(binary.LittleEndian, "a\nb") + "c": 2,
		"\xff\xfe\x00\xd8a\x00":                       1,
		"a\xef\xbb\xbf\xc3\xef\xbb\xbf\xbc":           1,
	} {
		_, err := Decode("f", []byte(raw))
		if want := fmt.Sprintf("f:%d: this is not UTF-8", line); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", raw, err, want)
		}
	}
}

func TestRead(t *testing.T) {
	file := filepath.Join(t.TempDir(), "f")
	if _, err := Read(file, 4); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
	if err := os.WriteFile(file, []byte("ab\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(file, 4); got != "ab\n" || err != nil {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	if _, err := Read(file, 3); err == nil || err.Error() != file+": the file is larger than the limit of 3 bytes" {
		t.Errorf("over the limit: %v", err)
	}
}

func TestFields(t *testing.T) {
	var got string
	for line, words := range Fields("# title\n a\tb#c  #d e\n\n \nf") {
		got += fmt.Sprint(line, words)
	}
	if want := "2 [a b#c]5 [f]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a b # c\r\n", "\ufeffa\u00a0b\r", "\xff\xfea\x00", "\x00a\xd8\x00", "\xef\xbb\ufeff\xbf"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode("f", raw)
		if err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || e.Line < 1 {
				t.Fatalf("the error has no line: %v", err)
			}
			return
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\u00a0\ufeff") {
			t.Fatalf("%q is not plain", text)
		}
		for _, saved := range []string{text, utf16Bytes(binary.BigEndian, "\ufeff"+text)} {
			if again, err := Decode("f", []byte(saved)); again != text || err != nil {
				t.Fatalf("%q saved as %q reads as %q, %v", text, saved, again, err)
			}
		}
	})
}
