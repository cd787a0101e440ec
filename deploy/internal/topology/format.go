package topology

import (
	"path/filepath"
	"strings"

	"github.com/magnalium/magnalium/internal/textfile"
)

// A reader fills a draft from the text of one format.
type reader func(d *draft, text string) error

// readerFor goes by the first line that has words, since files are often
// misnamed, and by the extension where that line says nothing.
func readerFor(file, text string) reader {
	var first, line string
	for _, words := range textfile.Fields(text) {
		first, line = words[0], strings.Join(words, "")
		break
	}
	starts := func(prefix string) bool { return strings.HasPrefix(line, prefix) }
	extension := strings.ToLower(filepath.Ext(file))
	switch {
	case starts("<"):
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
