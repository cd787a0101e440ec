package openflow

// An Instruction is a value of one of this package's instruction types (7.2.4).
type Instruction interface {
	instructionType() uint16
	code(*coder) Instruction
}

var instructions = byKind[Instruction](Instruction.instructionType,
	GotoTable{}, WriteMetadata{}, WriteActions{}, ApplyActions{}, ClearActions{}, Meter{},
)

func codeInstruction(i Instruction, c *coder) Instruction {
	if c.reading && len(c.buf) >= 2 && bigEndian(c.buf[:2]) == 0xffff {
		c.fail(InstructionBadExperimenter)
	}
	return tagged(c, i, instructions, Instruction.instructionType, Instruction.code, InstructionUnknown, InstructionBadLength)
}

// GotoTable goes on to a later table.
type GotoTable struct{ Table TableID }

func (GotoTable) instructionType() uint16     { return 1 }
func (i GotoTable) code(c *coder) Instruction { numbers(c, &i.Table); c.pad(3); return i }

// WriteMetadata sets bits that later tables can match.
type WriteMetadata struct{ Metadata, Mask uint64 }

func (WriteMetadata) instructionType() uint16 { return 2 }
func (i WriteMetadata) code(c *coder) Instruction {
	c.pad(4)
	numbers(c, &i.Metadata, &i.Mask)
	return i
}

// WriteActions merges actions into the set that runs at the end of the pipeline.
type WriteActions struct{ Actions []Action }

func (WriteActions) instructionType() uint16     { return 3 }
func (i WriteActions) code(c *coder) Instruction { c.pad(4); list(c, &i.Actions, codeAction); return i }

// ApplyActions runs actions at once, in order.
type ApplyActions struct{ Actions []Action }

func (ApplyActions) instructionType() uint16     { return 4 }
func (i ApplyActions) code(c *coder) Instruction { c.pad(4); list(c, &i.Actions, codeAction); return i }

// ClearActions empties the action set.
type ClearActions struct{}

func (ClearActions) instructionType() uint16     { return 5 }
func (i ClearActions) code(c *coder) Instruction { c.pad(4); return i }

// Meter passes the packet through a meter.
type Meter struct{ Meter MeterID }

func (Meter) instructionType() uint16     { return 6 }
func (i Meter) code(c *coder) Instruction { numbers(c, &i.Meter); return i }
