using System.Runtime.InteropServices;
using TorchAdmm;

namespace Samples;

#region compressor
/// <summary>Sends every number in 16 bits.</summary>
internal sealed class HalfCompressor : Compressor
{
    public override string Name => "half";

    public override long MaxBytes<T>(int length) => 2L * length;

    public override int Encode<T>(ReadOnlySpan<T> vector, ulong seed, Span<byte> message)
    {
        var halves = MemoryMarshal.Cast<byte, Half>(message);
        for (int i = 0; i < vector.Length; i++)
            halves[i] = Half.Clamp(Half.CreateTruncating(vector[i]), Half.MinValue, Half.MaxValue);
        return message.Length;
    }

    public override void Decode<T>(ReadOnlySpan<byte> message, Span<T> vector)
    {
        var halves = MemoryMarshal.Cast<byte, Half>(message);
        for (int i = 0; i < vector.Length; i++)
            vector[i] = T.CreateTruncating(halves[i]);
    }
}
#endregion

internal static class HalfPrecision
{
    public static void Run()
    {
        using var data = Toy.Data();
        using var shards = Partitioner.Iid.Split(data, 4);
        using var run = Simulation.Train(Toy.Model, Losses.CrossEntropy, shards, new() { Compressor = new HalfCompressor(), Rounds = 500 });
        Toy.Score("Half precision", run.Model);
    }
}
