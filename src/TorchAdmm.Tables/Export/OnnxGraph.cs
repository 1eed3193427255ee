using System.Runtime.InteropServices;
using Google.Protobuf;
using Onnx;
using static Onnx.AttributeProto.Types;
using static Onnx.TensorProto.Types;

namespace TorchAdmm.Tables;

/// <summary>Builds an ONNX graph. Each method returns the name of the value that it adds, and the first dimension counts rows.</summary>
internal sealed class OnnxGraph
{
    public const string MLDomain = "ai.onnx.ml";

    private readonly GraphProto _graph = new() { Name = "torchadmm" };

    public string Input(string name, DataType type, int width)
    {
        _graph.Input.Add(Described(name, type, width));
        return name;
    }

    public void Output(string name, string value, DataType type, int width)
    {
        _graph.Node.Add(
            new NodeProto
            {
                OpType = "Identity",
                Input = { value },
                Output = { name },
            }
        );
        _graph.Output.Add(Described(name, type, width));
    }

    /// <summary>Adds an operator. Its attributes are whole numbers, floats, or arrays of whole numbers or strings.</summary>
    public string Apply(string operation, string[] inputs, params (string Name, object Value)[] attributes)
    {
        string name = $"{operation}_{_graph.Node.Count}";
        _graph.Node.Add(
            new NodeProto
            {
                OpType = operation,
                Domain = operation == "OneHotEncoder" ? MLDomain : "",
                Input = { inputs },
                Output = { name },
                Attribute = { attributes.Select(attribute => Attribute(attribute.Name, attribute.Value)) },
            }
        );
        return name;
    }

    public string Cast(string value, DataType type) => Apply("Cast", [value], ("to", (int)type));

    public string Constant(IEnumerable<double> values) => Constant([.. values], DataType.Double, shape: null);

    public string Constant(params long[] values) =>
        Add(DataType.Int64, [values.Length], ByteString.CopyFrom(MemoryMarshal.AsBytes(values.AsSpan())));

    public string Constant(IReadOnlyList<string> values)
    {
        string name = Add(DataType.String, [values.Count], null);
        _graph.Initializer[^1].StringData.Add(values.Select(ByteString.CopyFromUtf8));
        return name;
    }

    public string Constant(Tensor tensor, DataType type, long[]? shape = null)
    {
        double[] values = new double[tensor.numel()];
        tensor.Read(0, values);
        return Constant(values, type, shape ?? tensor.shape);
    }

    public string Constant(double[] values, DataType type, long[]? shape) =>
        Add(
            type,
            shape ?? [values.Length],
            ByteString.CopyFrom(
                type == DataType.Double
                    ? MemoryMarshal.AsBytes(values.AsSpan())
                    : MemoryMarshal.AsBytes(Array.ConvertAll(values, value => (float)value).AsSpan())
            )
        );

    /// <summary>Opset 13 has all that is needed.</summary>
    public ModelProto ToModel() =>
        new()
        {
            IrVersion = 7,
            ProducerName = "TorchAdmm",
            OpsetImport =
            {
                new OperatorSetIdProto { Version = 13 },
                new OperatorSetIdProto { Domain = MLDomain, Version = 1 },
            },
            Graph = _graph,
        };

    private static ValueInfoProto Described(string name, DataType type, int width) =>
        new()
        {
            Name = name,
            Type = new()
            {
                TensorType = new()
                {
                    ElemType = (int)type,
                    Shape = new()
                    {
                        Dim =
                        {
                            new TensorShapeProto.Types.Dimension { DimParam = "rows" },
                            new TensorShapeProto.Types.Dimension { DimValue = width },
                        },
                    },
                },
            },
        };

    private static AttributeProto Attribute(string name, object value) =>
        value switch
        {
            int number => new()
            {
                Name = name,
                Type = AttributeType.Int,
                I = number,
            },
            float number => new()
            {
                Name = name,
                Type = AttributeType.Float,
                F = number,
            },
            long[] numbers => new()
            {
                Name = name,
                Type = AttributeType.Ints,
                Ints = { numbers },
            },
            _ => new()
            {
                Name = name,
                Type = AttributeType.Strings,
                Strings = { ((IEnumerable<string>)value).Select(ByteString.CopyFromUtf8) },
            },
        };

    private string Add(DataType type, long[] shape, ByteString? bytes)
    {
        var tensor = new TensorProto
        {
            Name = $"constant_{_graph.Initializer.Count}",
            DataType = (int)type,
            Dims = { shape },
        };
        if (bytes is not null)
            tensor.RawData = bytes;
        _graph.Initializer.Add(tensor);
        return tensor.Name;
    }
}
