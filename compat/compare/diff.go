package compare

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	noError = "0"
	noText  = "no text"
)

// keyFields are the fields that identify an element of a list.
var keyFields = []string{
	"ApiKey", "ResourceType", "ResourceName", "Topic", "TopicID", "Partition", "ProducerID",
	"NodeID", "Entity", "Type", "Name", "Key", "Group", "MemberID", "TransactionalID",
}

// orderedLists has the element types of the lists whose order matters. The protocol defines no order for
// other lists.
var orderedLists = map[reflect.Type]bool{
	reflect.TypeFor[storedBatch]():                                             true,
	reflect.TypeFor[kmsg.Record]():                                             true,
	reflect.TypeFor[kmsg.Header]():                                             true,
	reflect.TypeFor[kmsg.ProduceResponseTopicPartitionErrorRecord]():           true,
	reflect.TypeFor[kmsg.DescribeConfigsResponseResourceConfigConfigSynonym](): true,
	reflect.TypeFor[kmsg.DescribeTopicPartitionsResponseTopic]():               true,
	reflect.TypeFor[kmsg.DescribeTopicPartitionsResponseTopicPartition]():      true,
}

// A flattener turns an answer into a map from each field's path to its value.
type flattener struct {
	world  *world
	fields map[string]string
}

func (w *world) flatten(answer kmsg.Response) map[string]string {
	if answer == nil {
		return map[string]string{"": "closed the connection"}
	}
	f := flattener{world: w, fields: map[string]string{}}
	f.value("", reflect.ValueOf(answer))
	return f.fields
}

func (f flattener) value(path string, v reflect.Value) {
	switch {
	case v.Kind() == reflect.Pointer && !v.IsNil():
		f.value(path, v.Elem())
	case v.Kind() == reflect.Struct && v.Type() != reflect.TypeFor[kmsg.Tags]():
		f.fields[path] = "present"
		for field, value := range v.Fields() {
			f.field(path+"."+field.Name, field.Name, value)
		}
	case v.Kind() == reflect.Slice && v.Len() > 0 && v.Type().Elem().Kind() == reflect.Struct:
		for i := range v.Len() {
			f.value(f.elementPath(path, i, v.Index(i)), v.Index(i))
		}
	default:
		f.fields[path] = render(v)
	}
}

func (f flattener) field(path, name string, v reflect.Value) {
	switch {
	case name == "ErrorCode" && v.Int() != 0:
		f.fields[path] = fmt.Sprintf("%d %s", v.Int(), kerr.TypedErrorForCode(int16(v.Int())).Message)
	case name == "ErrorMessage" || name == "Documentation":
		f.fields[path] = noText
		if wording := text(v.Interface().(*string)); wording != "" {
			f.fields[path] = fmt.Sprintf("text %q", wording)
		}
	case v.Kind() == reflect.Int64 && (strings.HasSuffix(name, "Timestamp") || name == "LogAppendTime"):
		f.fields[path] = fmt.Sprint(f.world.clock.round(v.Int()))
	case name == "RecordBatches" && v.Len() > 0:
		f.value(path, reflect.ValueOf(f.world.decodeBatches(v.Bytes())))
	default:
		f.value(path, v)
	}
}

func (f flattener) elementPath(list string, index int, element reflect.Value) string {
	if orderedLists[element.Type()] {
		return fmt.Sprintf("%s[%d]", list, index)
	}
	var key []string
	for _, name := range keyFields {
		if field := element.FieldByName(name); field.IsValid() && (!field.IsZero() || field.CanInt()) {
			key = append(key, renderKey(field))
		}
	}
	path := list + "[" + strings.Join(key, " ") + "]"
	// A topic that only groups partitions may be listed once or in several parts.
	if element.FieldByName("Partitions").IsValid() && !element.FieldByName("ErrorCode").IsValid() {
		return path
	}
	for f.fields[path] != "" {
		path += "[again]"
	}
	return path
}

func renderKey(field reflect.Value) string {
	if field.Kind() != reflect.Slice {
		return render(field)
	}
	parts := make([]string, field.Len())
	for i := range parts {
		parts[i] = render(field.Index(i))
	}
	slices.Sort(parts)
	return strings.Join(parts, " ")
}

var elementKeys = regexp.MustCompile(`\[[^]]*]`)

// diff returns a line for each difference, and a category that similar differences share.
func diff(kafka, pawl map[string]string) (lines []string, category string) {
	paths := slices.AppendSeq(slices.Collect(maps.Keys(kafka)), maps.Keys(pawl))
	slices.Sort(paths)
	var reported []string
	for _, path := range slices.Compact(paths) {
		within := func(parent string) bool { return strings.HasPrefix(path, parent+".") }
		if agree(path, kafka, pawl) || slices.ContainsFunc(reported, within) {
			continue
		}
		reported = append(reported, path)
		lines = append(lines, fmt.Sprintf("answer%s: Kafka %s, Pawl %s", path, shown(kafka, path), shown(pawl, path)))
		if strings.HasSuffix(path, ".ErrorCode") {
			category = elementKeys.ReplaceAllString(path, "") + kafka[path] + pawl[path]
		} else if category == "" {
			category = elementKeys.ReplaceAllString(path, "")
		}
	}
	return lines, category
}

// agree compares one field. The wording of a message may differ, and Pawl may add a message to an error for
// which Kafka has only a code.
func agree(path string, kafka, pawl map[string]string) bool {
	if strings.HasPrefix(pawl[path], "text ") {
		code := kafka[strings.TrimSuffix(path, "Message")+"Code"]
		return strings.HasPrefix(kafka[path], "text ") || kafka[path] == noText && code != "" && code != noError
	}
	return kafka[path] == pawl[path]
}

// shown is a field's value for the report, with the error of the element there, if any.
func shown(fields map[string]string, path string) string {
	value, ok := fields[path]
	if !ok {
		return "absent"
	}
	if code := fields[path+".ErrorCode"]; code != "" && code != noError {
		value += " with error " + code
	}
	if message := fields[strings.TrimSuffix(path, "Code")+"Message"]; message != "" && message != noText {
		value += " (" + message + ")"
	}
	return value
}
