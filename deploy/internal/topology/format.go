package topology

import (
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/magnalium/magnalium/internal/textfile"
)

var (
	declaresLatin1 = regexp.MustCompile(`(?i)^\s*<\?xml[^>]*encoding\s*=\s*["'](iso-8859-1|latin-?1|windows-1252)["']`)
	startsAsGML    = regexp.MustCompile(`^(\s|#.*\n)*(graph\s*\[|Creator\s*")`)
)

// fromLatin1 turns into UTF-8 both XML that says that it is in Latin-1, and GML,
// for which that is the standard.
func fromLatin1(raw []byte) []byte {
	if !utf8.Valid(raw) && (declaresLatin1.Match(raw) || startsAsGML.Match(raw)) {
		raw, _ = charmap.Windows1252.NewDecoder().Bytes(raw) // A byte that it lacks is marked, and refused later.
	}
	return raw
}

// A reader fills a draft from the text of one format.
type reader func(d *draft, text string) error

// readerFor goes by the first line that has words, since files are often
// misnamed, and by the extension where that line says nothing.
func readerFor(file, text string) reader {
	var first, line string
	var likeLink bool
	for _, words := range textfile.Fields(text) {
		first, line = words[0], strings.Join(words, "")
		likeLink = checkLine(words) == nil && IsSimple(words[1])
		break
	}
	starts := func(prefix string) bool { return strings.HasPrefix(line, prefix) }
	extension := strings.ToLower(filepath.Ext(file))
	switch {
	case starts("<?"), starts("<!"), starts("<") && !likeLink:
		return readGraphML
	case line == "graph", starts("graph["), starts(`Creator"`):
		return readGML
	case extension == ".yaml", extension == ".yml", extension == ".gotmpl", starts("{{"), starts("{%"):
		return readContainerlab
	case starts("{"), starts("["), extension == ".json":
		return readNetJSON
	case line == "---", first == "%YAML", strings.HasSuffix(first, ":") && !strings.HasSuffix(first, "::"):
		return readContainerlab
	case extension == ".graphml", extension == ".xml":
		return readGraphML
	case extension == ".gml":
		return readGML
	}
	return readEdgeList
}
