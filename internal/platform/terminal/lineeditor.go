package terminal

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/awnumar/memguard"
)

// maxLine is the length of Linux's own line.
const maxLine = 4095

const escape, del = 0x1b, 0x7f

// cursorKeyEnds has the last bytes of the arrows, End, Home, and keys such as Delete.
const cursorKeyEnds = "ABCDFH~"

// An action is what a key does, other than stand for itself.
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

// A keymap is how a terminal is set to edit lines.
type keymap struct {
	actions [256]action
	utf8    bool // a character may have several bytes
}

// baseKeymap has the keys that hold whatever a terminal's settings are. The kernel
// knows only one key for erasing, but terminals differ in which they send.
func baseKeymap() keymap {
	return keymap{actions: [256]action{'\r': enter, '\n': enter, '\b': eraseCharacter, del: eraseCharacter}}
}

// A line is edited in locked memory, as Linux edits one in a terminal's line mode.
type lineEditor struct {
	keymap
	memory      *memguard.LockedBuffer
	length      int
	literalNext bool // the next key stands for itself
}

func newLineEditor(keys keymap) *lineEditor {
	return &lineEditor{keymap: keys, memory: memguard.NewBuffer(maxLine)}
}

func (l *lineEditor) destroy() { l.memory.Destroy() }

func (l *lineEditor) clear() { l.length = 0 }

func (l *lineEditor) bytes() []byte { return l.memory.Bytes()[:l.length] }

// press returns the key's action if that ends the line, else none.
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

// inWord takes a byte for Latin-1, as Linux does.
func isWordByte(b byte) bool {
	const times, divide = 0xd7, 0xf7
	switch {
	case '0' <= b && b <= '9', 'a' <= b && b <= 'z', 'A' <= b && b <= 'Z', b == '_':
		return true
	}
	return b >= 0xc0 && b != times && b != divide
}

// text returns the line without the cursor keys at its start, which had nothing to
// move in. Each is ESC, then [ or O, then any digits and semicolons, then one of cursorKeyEnds.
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

// hasControlKey reports whether the text has a key that was meant to do something, and did not.
func (l *lineEditor) hasControlKey() bool {
	return slices.ContainsFunc(l.text(), func(b byte) bool { return b < ' ' || b == del })
}
