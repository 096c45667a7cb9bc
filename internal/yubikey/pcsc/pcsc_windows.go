package pcsc

import (
	"strings"
	"unicode/utf16"
	"unsafe"

	"golang.org/x/sys/windows"
)

var (
	winscard         = windows.NewLazySystemDLL("winscard.dll")
	establishContext = winscard.NewProc("SCardEstablishContext")
	releaseContext   = winscard.NewProc("SCardReleaseContext")
	cancel           = winscard.NewProc("SCardCancel")
	listReaders      = winscard.NewProc("SCardListReadersW")
	getStatusChange  = winscard.NewProc("SCardGetStatusChangeW")
	connect          = winscard.NewProc("SCardConnectW")
	beginTransaction = winscard.NewProc("SCardBeginTransaction")
	reconnect        = winscard.NewProc("SCardReconnect")
	disconnect       = winscard.NewProc("SCardDisconnect")
	transmit         = winscard.NewProc("SCardTransmit")
)

const announcesReaders = true

// knownReaders returns the state for the newReader pseudo-reader. Windows compares the count in the
// upper half with its own.
func knownReaders(n int) uint32 { return uint32(n) << 16 }

// readerState is SCARD_READERSTATEW.
type readerState struct {
	name           *uint16
	userData       uintptr
	current, event uint32
	atrLen         uint32
	atr            [36]byte
}

// Establish connects to the service. Windows runs it only while a reader is
// attached, so its absence means that there are none.
func Establish() (Context, error) {
	var c Context
	rc, _, _ := establishContext.Call(scopeSystem, 0, 0, uintptr(unsafe.Pointer(&c)))
	if Code(rc) == ErrNoService {
		return 0, ErrNoReaders
	}
	return c, check(uint32(rc))
}

// Release ends the context.
func (c Context) Release() { _, _, _ = releaseContext.Call(uintptr(c)) }

// Cancel ends a Wait that is under way in another goroutine.
func (c Context) Cancel() { _, _, _ = cancel.Call(uintptr(c)) }

// Readers returns the readers' names.
func (c Context) Readers() ([]string, error) {
	buf := make([]uint16, 4096)
	n := uint32(len(buf))
	rc, _, _ := listReaders.Call(uintptr(c), 0, uintptr(unsafe.Pointer(&buf[0])), uintptr(unsafe.Pointer(&n)))
	if err := check(uint32(rc)); err != nil {
		return nil, err
	}
	return strings.FieldsFunc(string(utf16.Decode(buf[:n])), func(r rune) bool { return r == 0 }), nil
}

func (c Context) statusChange(states []ReaderState, milliseconds uint32) error {
	all := make([]readerState, len(states))
	for i, s := range states {
		name, err := windows.UTF16PtrFromString(s.Name)
		if err != nil {
			return err
		}
		all[i] = readerState{name: name, current: s.State}
	}
	rc, _, _ := getStatusChange.Call(uintptr(c), uintptr(milliseconds),
		uintptr(unsafe.Pointer(&all[0])), uintptr(len(all)))
	for i := range all {
		states[i].State = all[i].event
		states[i].ATR = all[i].atr[:min(int(all[i].atrLen), len(all[i].atr))]
	}
	return check(uint32(rc))
}

// Connect opens the card in a reader.
func (c Context) Connect(reader string, mode Mode) (Handle, error) {
	name, err := windows.UTF16PtrFromString(reader)
	if err != nil {
		return 0, err
	}
	var h Handle
	var protocol uint32
	rc, _, _ := connect.Call(uintptr(c), uintptr(unsafe.Pointer(name)), uintptr(mode), protocolT1,
		uintptr(unsafe.Pointer(&h)), uintptr(unsafe.Pointer(&protocol)))
	return h, check(uint32(rc))
}

// Begin starts a transaction, which lasts until Disconnect.
func (h Handle) Begin() error {
	rc, _, _ := beginTransaction.Call(uintptr(h))
	return check(uint32(rc))
}

// Disconnect closes the connection without resetting the card.
func (h Handle) Disconnect() { _, _, _ = disconnect.Call(uintptr(h), leaveCard) }

// Reset restarts the card, which clears its verified state. No key is affected.
func (h Handle) Reset(mode Mode) error {
	var protocol uint32
	rc, _, _ := reconnect.Call(uintptr(h), uintptr(mode), protocolT1, resetCard, uintptr(unsafe.Pointer(&protocol)))
	return check(uint32(rc))
}

// Transmit sends command without copying it, and returns the response with its status word.
func (h Handle) Transmit(command []byte) ([]byte, error) {
	request := [2]uint32{protocolT1, 8} // SCARD_IO_REQUEST
	answer := make([]byte, maxResponse)
	n := uint32(len(answer))
	rc, _, _ := transmit.Call(uintptr(h), uintptr(unsafe.Pointer(&request)),
		uintptr(unsafe.Pointer(&command[0])), uintptr(len(command)), 0,
		uintptr(unsafe.Pointer(&answer[0])), uintptr(unsafe.Pointer(&n)))
	if err := check(uint32(rc)); err != nil {
		return nil, err
	}
	return answer[:n], nil
}
