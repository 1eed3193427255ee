using System.Numerics;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace TorchAdmm.ML;

/// <summary>
/// Runs layers on one row at a time, with a ReLU between each and the next. It allocates nothing for a row, and a sparse row
/// costs only its entries. It is for one thread.
/// </summary>
internal sealed class RowScorer(List<DenseLayer> layers)
{
    private readonly Layer[] _layers = [.. layers.Select(layer => new Layer(layer))];

    /// <summary>The result holds until the next call.</summary>
    /// <param name="values">The row's entries.</param>
    /// <param name="places">Where they are, or nothing if the row is dense.</param>
    public ReadOnlySpan<float> Score(ReadOnlySpan<float> values, ReadOnlySpan<int> places)
    {
        var outputs = _layers[0].Apply(values, places);
        foreach (var layer in _layers.AsSpan(1))
        {
            foreach (ref float output in outputs)
                output = Math.Max(0, output);
            outputs = layer.Apply(outputs, places: []);
        }

        return outputs;
    }

    /// <summary>Its outputs come in blocks of four vectors, whose sums stay in registers. A block's weights are stored input by input.</summary>
    private sealed class Layer
    {
        private const int VectorsInBlock = 4;
        private static readonly int Block = VectorsInBlock * Vector<float>.Count;

        private readonly int _outputs;
        private readonly float[][] _weightsOfBlock;
        private readonly float[] _biases;
        private readonly float[] _sums;

        public Layer(DenseLayer layer)
        {
            _outputs = layer.Biases.Length;
            int inputs = layer.Inputs;
            int blocks = (_outputs + Block - 1) / Block;
            _weightsOfBlock = [.. Enumerable.Range(0, blocks).Select(_ => new float[inputs * Block])];
            for (int output = 0; output < _outputs; output++)
            {
                float[] ofBlock = _weightsOfBlock[output / Block];
                for (int input = 0; input < inputs; input++)
                    ofBlock[input * Block + output % Block] = layer.Weights[output * inputs + input];
            }

            _sums = new float[blocks * Block];
            _biases = new float[blocks * Block];
            layer.Biases.CopyTo(_biases, 0);
        }

        public Span<float> Apply(ReadOnlySpan<float> values, ReadOnlySpan<int> places)
        {
            _biases.CopyTo(_sums, 0);
            for (int block = 0; block < _weightsOfBlock.Length; block++)
                AddProducts(Vectors(_weightsOfBlock[block]), values, places, Vectors(_sums.AsSpan(block * Block, Block)));
            return _sums.AsSpan(.._outputs);
        }

        private static Span<Vector<float>> Vectors(Span<float> floats) => MemoryMarshal.Cast<float, Vector<float>>(floats);

        [MethodImpl(MethodImplOptions.AggressiveOptimization)]
        private static void AddProducts(
            Span<Vector<float>> weights,
            ReadOnlySpan<float> values,
            ReadOnlySpan<int> places,
            Span<Vector<float>> sums
        )
        {
            var (first, second, third, fourth) = (sums[0], sums[1], sums[2], sums[3]);
            for (int entry = 0; entry < values.Length; entry++)
            {
                var ofInput = weights.Slice(VectorsInBlock * (places.IsEmpty ? entry : places[entry]), VectorsInBlock);
                var value = new Vector<float>(values[entry]);
                first += value * ofInput[0];
                second += value * ofInput[1];
                third += value * ofInput[2];
                fourth += value * ofInput[3];
            }

            (sums[0], sums[1], sums[2], sums[3]) = (first, second, third, fourth);
        }
    }
}
