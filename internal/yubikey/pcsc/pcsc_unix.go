//go:build unix

package pcsc

/*
#cgo darwin LDFLAGS: -framework PCSC
#cgo !darwin pkg-config: libpcsclite
#include <stdlib.h>
#ifdef __APPLE__
#include <PCSC/winscard.h>
#include <PCSC/wintypes.h>
#else
#include <winscard.h>
#endif

// macOS packs SCARD_READERSTATE, so only C may index an array of them.
static SCARD_READERSTATE *new_states(int n) { return calloc(n, sizeof(SCARD_READERSTATE)); }
static SCARD_READERSTATE *state_at(SCARD_READERSTATE *all, int i) { return all + i; }
*/
import "C"

import (
	"runtime"
	"strings"
	"sync"
	"unsafe"
)

// announcesReaders says whether Wait wakes up for a new reader. macOS does not do that reliably, so
// there Wait uses a short timeout instead.
const announcesReaders = runtime.GOOS != "darwin"

// knownReaders returns the state for the newReader pseudo-reader. It is 0, because pcsc-lite counts
// the readers itself.
func knownReaders(int) uint32 { return 0 }

// closing serializes Release and Disconnect. In pcsc-lite 1.9.9, SCardDisconnect searches all the
// process's contexts without their lock, and crashes if one is freed meanwhile.
var closing sync.Mutex

// Establish connects to the service.
func Establish() (Context, error) {
	var c C.SCARDCONTEXT
	rc := C.SCardEstablishContext(scopeSystem, nil, nil, &c)
	return Context(c), check(uint32(rc))
}

// Release ends the context.
func (c Context) Release() {
	closing.Lock()
	defer closing.Unlock()
	C.SCardReleaseContext(C.SCARDCONTEXT(c))
}

// Cancel ends a Wait that is under way in another goroutine.
func (c Context) Cancel() { C.SCardCancel(C.SCARDCONTEXT(c)) }

// Readers returns the readers' names.
func (c Context) Readers() ([]string, error) {
	buf := make([]byte, 4096) // pcsc-lite has at most 16 names of 128 bytes
	n := C.DWORD(len(buf))
	rc := C.SCardListReaders(C.SCARDCONTEXT(c), nil, (*C.char)(unsafe.Pointer(&buf[0])), &n)
	if err := check(uint32(rc)); err != nil {
		return nil, err
	}
	return strings.FieldsFunc(string(buf[:n]), func(r rune) bool { return r == 0 }), nil
}

func (c Context) statusChange(states []ReaderState, milliseconds uint32) error {
	all := C.new_states(C.int(len(states)))
	defer C.free(unsafe.Pointer(all))
	for i, s := range states {
		raw := C.state_at(all, C.int(i))
		raw.szReader, raw.dwCurrentState = C.CString(s.Name), C.DWORD(s.State)
		defer C.free(unsafe.Pointer(raw.szReader))
	}
	rc := C.SCardGetStatusChange(C.SCARDCONTEXT(c), C.DWORD(milliseconds), all, C.DWORD(len(states)))
	for i := range states {
		raw := C.state_at(all, C.int(i))
		states[i].State = uint32(raw.dwEventState)
		atr := unsafe.Pointer(&raw.rgbAtr)
		states[i].ATR = C.GoBytes(atr, C.int(min(int(raw.cbAtr), len(raw.rgbAtr))))
	}
	return check(uint32(rc))
}

// Connect opens the card in a reader.
func (c Context) Connect(reader string, mode Mode) (Handle, error) {
	name := C.CString(reader)
	defer C.free(unsafe.Pointer(name))
	var h C.SCARDHANDLE
	var protocol C.DWORD
	rc := C.SCardConnect(C.SCARDCONTEXT(c), name, C.DWORD(mode), protocolT1, &h, &protocol)
	return Handle(h), check(uint32(rc))
}

// Begin starts a transaction, which lasts until Disconnect.
func (h Handle) Begin() error { return check(uint32(C.SCardBeginTransaction(C.SCARDHANDLE(h)))) }

// Disconnect closes the connection without resetting the card.
func (h Handle) Disconnect() {
	closing.Lock()
	defer closing.Unlock()
	C.SCardDisconnect(C.SCARDHANDLE(h), leaveCard)
}

// Reset restarts the card, which clears its verified state. No key is affected.
func (h Handle) Reset(mode Mode) error {
	var protocol C.DWORD
	return check(uint32(C.SCardReconnect(C.SCARDHANDLE(h), C.DWORD(mode), protocolT1, resetCard, &protocol)))
}

// Transmit sends command without copying it, and returns the response with its status word.
func (h Handle) Transmit(command []byte) ([]byte, error) {
	answer := make([]byte, maxResponse)
	n := C.DWORD(len(answer))
	rc := C.SCardTransmit(C.SCARDHANDLE(h), C.SCARD_PCI_T1,
		(*C.BYTE)(&command[0]), C.DWORD(len(command)), nil, (*C.BYTE)(&answer[0]), &n)
	if err := check(uint32(rc)); err != nil {
		return nil, err
	}
	return answer[:n], nil
}
