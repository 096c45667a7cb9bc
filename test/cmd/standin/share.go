//go:build linux

package main

/*
#cgo pkg-config: libpcsclite
#include <winscard.h>

static LONG share(const char *reader) {
	SCARDCONTEXT context;
	SCARDHANDLE card;
	DWORD protocol;
	LONG rc = SCardEstablishContext(SCARD_SCOPE_SYSTEM, NULL, NULL, &context);
	if (rc != 0) return rc;
	while ((rc = SCardConnect(context, reader, SCARD_SHARE_SHARED, SCARD_PROTOCOL_T1, &card, &protocol)) == SCARD_E_SHARING_VIOLATION) {}
	return rc != 0 ? rc : SCardBeginTransaction(card);
}
*/
import "C"

import (
	"fmt"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// share stays in a transaction on a shared connection, as OpenSC may.
func share(reader string) error {
	if rc := C.share(C.CString(reader)); rc != 0 {
		return pcsc.Code(rc)
	}
	fmt.Println("holding")
	time.Sleep(time.Hour)
	return nil
}
