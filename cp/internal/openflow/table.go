package openflow

// A TableID names a flow table.
type TableID uint8

// TableAll stands for every table.
const TableAll TableID = 0xff

// TableMod configures a table. OpenFlow 1.3 gives Config no meaning (7.3.3).
type TableMod struct {
	Table  TableID
	Config uint32
}

func (TableMod) kind() kind { return kind{message: 17} }

func (m TableMod) code(c *coder) Message {
	numbers(c, &m.Table)
	c.pad(3)
	numbers(c, &m.Config)
	return m
}

// TableStatsRequest asks for a TableStatsReply (7.3.5.4).
type TableStatsRequest struct{}

func (TableStatsRequest) kind() kind              { return kind{typeMultipartRequest, bodyTable} }
func (m TableStatsRequest) code(c *coder) Message { c.single(); return m }

// TableStats are one table's counters.
type TableStats struct {
	Table            TableID
	Active           uint32
	Lookups, Matched uint64
}

func (s TableStats) code(c *coder) TableStats {
	numbers(c, &s.Table)
	c.pad(3)
	numbers(c, &s.Active)
	numbers(c, &s.Lookups, &s.Matched)
	return s
}

// TableStatsReply answers a TableStatsRequest.
type TableStatsReply struct {
	More   bool
	Tables []TableStats
}

func (TableStatsReply) kind() kind { return kind{typeMultipartReply, bodyTable} }

func (m TableStatsReply) code(c *coder) Message {
	c.part(&m.More)
	list(c, &m.Tables, TableStats.code)
	return m
}

// A PropertyType says what a TableProperty lists. Where it makes sense, the next
// number is the same property for the table-miss flow.
type PropertyType uint16

// The properties of a table (7.3.5.5.2).
const (
	PropertyInstructions  PropertyType = 0
	PropertyNextTables    PropertyType = 2
	PropertyWriteActions  PropertyType = 4
	PropertyApplyActions  PropertyType = 6
	PropertyMatch         PropertyType = 8
	PropertyWildcards     PropertyType = 10
	PropertyWriteSetField PropertyType = 12
	PropertyApplySetField PropertyType = 14
)

// A TableProperty lists one kind of thing that a table can do, by the headers that
// those things have on the wire.
type TableProperty struct {
	Type PropertyType
	Data []byte
}

// InstructionHeaders returns the Data of a property that lists instructions like these.
func InstructionHeaders(instructions ...Instruction) (data []byte) {
	for _, i := range instructions {
		data = append(data, 0, byte(i.instructionType()), 0, 4)
	}
	return data
}

// ActionHeaders returns the Data of a property that lists actions like these.
func ActionHeaders(actions ...Action) (data []byte) {
	for _, a := range actions {
		data = append(data, 0, byte(a.actionType()), 0, 4)
	}
	return data
}

// FieldHeaders returns the Data of a property that lists these standard fields,
// with masks if they are asked for and the field may have one.
func FieldHeaders(masks bool, ids ...FieldID) (data []byte) {
	for _, id := range ids {
		data = appendBigEndian(data, uint64(id.header(id.Size(), masks && id.Maskable())), 4)
	}
	return data
}

func (p TableProperty) code(c *coder) TableProperty {
	start := c.mark()
	numbers(c, &p.Type)
	c.sized(2, TableFeaturesBadLength, func() { c.rest(&p.Data) })
	c.align(start)
	return p
}

// TableFeatures describe what one table can do.
type TableFeatures struct {
	Table                        TableID
	Name                         string
	MetadataMatch, MetadataWrite uint64
	Config, MaxEntries           uint32
	Properties                   []TableProperty
}

func (f TableFeatures) code(c *coder) TableFeatures {
	c.sized(0, TableFeaturesBadLength, func() {
		numbers(c, &f.Table)
		c.pad(5)
		c.text(&f.Name, 32)
		numbers(c, &f.MetadataMatch, &f.MetadataWrite)
		numbers(c, &f.Config, &f.MaxEntries)
		list(c, &f.Properties, TableProperty.code)
	})
	return f
}

// TableFeaturesRequest asks for a TableFeaturesReply and, if it has tables, for a
// pipeline of that shape (7.3.5.5).
type TableFeaturesRequest struct {
	More   bool
	Tables []TableFeatures
}

func (TableFeaturesRequest) kind() kind { return kind{typeMultipartRequest, bodyTableFeatures} }

func (m TableFeaturesRequest) code(c *coder) Message {
	c.part(&m.More)
	list(c, &m.Tables, TableFeatures.code)
	return m
}

// TableFeaturesReply answers a TableFeaturesRequest.
type TableFeaturesReply TableFeaturesRequest

func (TableFeaturesReply) kind() kind { return kind{typeMultipartReply, bodyTableFeatures} }

func (m TableFeaturesReply) code(c *coder) Message {
	return TableFeaturesReply(TableFeaturesRequest(m).code(c).(TableFeaturesRequest))
}
