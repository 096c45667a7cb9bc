package yubikey

import (
	"crypto/rand"
	"errors"
	"io"
	"reflect"

	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/yubikey/pcsc"
)

// This file is all that depends on piv-go's unexported fields, and the only
// reflection in the product. Review it on any upgrade of piv-go.

// CheckLibrary fails if piv-go is not built as newPIV expects.
func CheckLibrary() error { return checkLayout(reflect.TypeFor[piv.YubiKey]()) }

func checkLayout(t reflect.Type) error {
	random, _ := t.FieldByName("rand")
	hasRandom := random.Type == reflect.TypeFor[io.Reader]()
	if !hasRandom || !pointsToIntegers(t, "tx", 1) || !pointsToIntegers(t, "version", 3) {
		return errors.New("this program was built with an unsupported version of piv-go\n" +
			"build it with the version in hwagent's go.mod")
	}
	return nil
}

// pointsToIntegers reports whether the named field of t points to a struct of exactly n integers.
func pointsToIntegers(t reflect.Type, name string, n int) bool {
	f, ok := t.FieldByName(name)
	if !ok || f.Type.Kind() != reflect.Pointer {
		return false
	}
	target := f.Type.Elem()
	if target.Kind() != reflect.Struct || target.NumField() != n {
		return false
	}
	for i := range n {
		if kind := target.Field(i).Type.Kind(); kind < reflect.Int || kind > reflect.Uintptr {
			return false
		}
	}
	return true
}

// newPIV returns what piv.Open would, but on this package's connection. The result must not be
// closed.
//
// piv.Open is avoided for two reasons. When its first command fails, because the card has no PIV or
// is unplugged at that moment, it keeps the reader locked for as long as the process lives. And on
// piv-go's own connection, hwagent could not log out before other programs can connect.
func newPIV(h pcsc.Handle, version Firmware) *piv.YubiKey {
	settable := func(v reflect.Value) reflect.Value {
		return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
	}
	y := new(piv.YubiKey)
	field := func(name string) reflect.Value { return settable(reflect.ValueOf(y).Elem().FieldByName(name)) }
	fill := func(pointer reflect.Value, values ...uintptr) {
		pointer.Set(reflect.New(pointer.Type().Elem()))
		for i, value := range values {
			f := settable(pointer.Elem().Field(i))
			f.Set(reflect.ValueOf(value).Convert(f.Type()))
		}
	}
	fill(field("tx"), uintptr(h))
	fill(field("version"), uintptr(version[0]), uintptr(version[1]), uintptr(version[2]))
	field("rand").Set(reflect.ValueOf(rand.Reader))
	return y
}

// pcscCodeOf returns the PC/SC code in err, or 0. It also handles piv-go's errors, which keep the
// code in an unexported field.
func pcscCodeOf(err error) pcsc.Code {
	if code, ok := errors.AsType[pcsc.Code](err); ok {
		return code
	}
	for ; err != nil; err = errors.Unwrap(err) {
		v := reflect.Indirect(reflect.ValueOf(err))
		if v.Kind() != reflect.Struct || v.Type().Name() != "scErr" {
			continue
		}
		if code := v.FieldByName("rc"); code.CanInt() {
			return pcsc.Code(code.Int())
		}
	}
	return 0
}
