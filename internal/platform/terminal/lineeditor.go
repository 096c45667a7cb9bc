package terminal

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/awnumar/memguard"
)

// maxLine is the longest line that Linux accepts in canonical mode.
const maxLine = 4095

const escape, del = 0x1b, 0x7f

// cursorKeyEnds has the final bytes of the escape sequences for the arrow keys, End, Home, and keys such
// as Delete.
const cursorKeyEnds = "ABCDFH~"

// An action is the effect of a key. A literal key is added to the line.
type action uint8

const (
	literal action = iota

	// These edit the line:
	ignore
	eraseCharacter
	eraseWord
	eraseLine
	literalNext

	// These end it:
	enter
	endOfInput
	interrupt
	quit
	suspend
)

// A keymap holds a terminal's settings for line editing.
type keymap struct {
	actions [256]action
	utf8    bool // a character may have several bytes
}

// baseKeymap returns the keys that apply regardless of a terminal's settings. Both Backspace and DEL
// erase: the kernel has only one erase key, but terminals differ in which they send.
func baseKeymap() keymap {
	return keymap{actions: [256]action{'\r': enter, '\n': enter, '\b': eraseCharacter, del: eraseCharacter}}
}

// A lineEditor edits a line in locked memory, the way Linux does in canonical mode.
type lineEditor struct {
	keymap
	memory      *memguard.LockedBuffer
	length      int
	literalNext bool // the next key is added to the line, whatever its action
}

func newLineEditor(keys keymap) *lineEditor {
	return &lineEditor{keymap: keys, memory: memguard.NewBuffer(maxLine)}
}

func (l *lineEditor) destroy() { l.memory.Destroy() }

func (l *lineEditor) clear() { l.length = 0 }

func (l *lineEditor) bytes() []byte { return l.memory.Bytes()[:l.length] }

// handleKey applies a key to the line. It returns the key's action if that ends the line, and literal
// otherwise.
func (l *lineEditor) handleKey(key byte) action {
	keyAction := l.actions[key]
	if l.literalNext {
		keyAction = literal
	}
	l.literalNext = keyAction == literalNext
	switch keyAction {
	case literal:
		if l.length < maxLine {
			l.memory.Bytes()[l.length] = key
			l.length++
		}
	case eraseCharacter:
		l.length = l.lastCharacter()
	case eraseWord:
		l.eraseWhile(func(first byte) bool { return !isWordByte(first) })
		l.eraseWhile(isWordByte)
	case eraseLine:
		l.clear()
	case enter, endOfInput, interrupt, quit, suspend:
		return keyAction
	}
	return literal
}

// lastCharacter returns where the last character starts, or the length if there is none.
func (l *lineEditor) lastCharacter() int {
	for i, b := range slices.Backward(l.bytes()) {
		if !l.utf8 || utf8.RuneStart(b) {
			return i
		}
	}
	return l.length
}

// eraseWhile erases characters from the end, as long as their first byte matches.
func (l *lineEditor) eraseWhile(matches func(first byte) bool) {
	for {
		start := l.lastCharacter()
		if start == l.length || !matches(l.bytes()[start]) {
			return
		}
		l.length = start
	}
}

// isWordByte reports whether b is a letter, a digit or an underscore. Like Linux, it interprets b as
// Latin-1.
func isWordByte(b byte) bool {
	const times, divide = 0xd7, 0xf7
	switch {
	case '0' <= b && b <= '9', 'a' <= b && b <= 'z', 'A' <= b && b <= 'Z', b == '_':
		return true
	}
	return b >= 0xc0 && b != times && b != divide
}

// text returns the line without any cursor keys at its start, which can have had no effect on an empty
// line. Each is ESC, then [ or O, then any digits and semicolons, then one of cursorKeyEnds.
func (l *lineEditor) text() []byte {
	isPastNumbers := func(b byte) bool { return b != ';' && (b < '0' || b > '9') }
	rest := l.bytes()
	for len(rest) > 2 && rest[0] == escape && (rest[1] == '[' || rest[1] == 'O') {
		last := slices.IndexFunc(rest[2:], isPastNumbers)
		if last < 0 || strings.IndexByte(cursorKeyEnds, rest[2+last]) < 0 {
			break
		}
		rest = rest[2+last+1:]
	}
	return rest
}

// hasControlKey reports whether the text contains a control key that the editor did not act on.
func (l *lineEditor) hasControlKey() bool {
	return slices.ContainsFunc(l.text(), func(b byte) bool { return b < ' ' || b == del })
}
