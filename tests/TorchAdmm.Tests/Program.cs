using Microsoft.ML;
using TorchAdmm.Tests;

// Tests start this assembly as a program, to load a pipeline in a process that has never trained one.
var context = new MLContext();
Console.Write(Pipelines.Predictions(context, Pipelines.Load(context, args[0])));
