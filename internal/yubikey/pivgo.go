package yubikey

import (
	"crypto/rand"
	"errors"
	"reflect"

	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/yubikey/pcsc"
)

// This file is all that depends on piv-go's unexported fields. go.mod pins their
// layout, and no end-to-end test passes if it changes.

// pivOn returns what piv.Open would, but on a connection of ours. It must not be
// closed.
//
// When piv.Open's first command fails, because the card has no PIV or is pulled
// out just then, it keeps the reader locked for as long as the process lives. And
// on its own connection, we could not log out before others can connect.
func pivOn(h pcsc.Handle, version Firmware) *piv.YubiKey {
	open := func(v reflect.Value) reflect.Value { return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() }
	y := new(piv.YubiKey)
	field := func(name string) reflect.Value { return open(reflect.ValueOf(y).Elem().FieldByName(name)) }
	fill := func(pointer reflect.Value, values ...uintptr) {
		pointer.Set(reflect.New(pointer.Type().Elem()))
		for i, value := range values {
			f := open(pointer.Elem().Field(i))
			f.Set(reflect.ValueOf(value).Convert(f.Type()))
		}
	}
	fill(field("tx"), uintptr(h))
	fill(field("version"), uintptr(version[0]), uintptr(version[1]), uintptr(version[2]))
	field("rand").Set(reflect.ValueOf(rand.Reader))
	return y
}

// codeOf finds the PC/SC code in an error of ours or of piv-go, which keeps it
// in an unexported field.
func codeOf(err error) pcsc.Code {
	if code, ok := errors.AsType[pcsc.Code](err); ok {
		return code
	}
	for ; err != nil; err = errors.Unwrap(err) {
		if v := reflect.Indirect(reflect.ValueOf(err)); v.Type().Name() == "scErr" {
			return pcsc.Code(v.FieldByName("rc").Int())
		}
	}
	return 0
}
